from ecotone.cli.main import main

main()
