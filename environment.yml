# Every package of a run, from conda-forge, at the versions that are tested.
# tools/environment.sh reads the list below as plain text: keep to one package a line.
name: ecotone
channels:
  - conda-forge
dependencies:
  - python=3.12.13
  - pip=26.2.1
  - setuptools=84.0.0
  - c-compiler=2.0.0

  # The solvers
  - fenics-dolfinx=0.11.0
  - fenics-basix=0.11.0
  - fenics-ffcx=0.11.0
  - fenics-ufl=2026.1.0
  - mpich=5.0.1
  - mpi4py=4.1.2
  - petsc>=3.25.4,<=3.25.5  # the first goes with MPICH, and the second with Open MPI
  - petsc4py>=3.25.4,<=3.25.5
  - slepc=3.25.1=real*
  - slepc4py=3.25.1
  - mumps-mpi=5.8.2
  - libblas=3.11.0=*openblas  # or the choice may fall on the reference LAPACK
  - libopenblas=0.3.34

  # The dependencies in pyproject.toml
  - cffi=2.1.1
  - charset-normalizer=3.5.2
  - filelock=4.2.0
  - h5py=3.16.0
  - jinja2=3.1.6
  - matplotlib-base=3.11.2
  - meshio=5.3.5
  - numpy=2.5.4
  - openpyxl=3.1.5
  - pillow=12.3.0
  - platformdirs=4.13.0
  - plotly=7.1.0
  - psutil=7.2.2
  - pydantic=2.14.1
  - python-gmsh=4.15.2
  - pyvista=0.49.0
  - rich=15.0.0
  - scipy=1.18.1
  - tomli-w=1.2.0
  - typer=0.27.3

  # Its gis extra
  - cf-units=3.3.0
  - cftime=1.6.5
  - netcdf4=1.7.4
  - pyogrio=0.13.0
  - pyproj=3.8.0
  - rasterio=1.5.2
  - shapely=2.2.0
  - xarray=2026.9.0

  # The libraries behind those. Each build holds the ones below it to a compatible release.
  - geos=3.14.1
  - hdf5=1.14.6
  - libgdal-core=3.13.3
  - occt=8.0.0=novtk*  # its other build brings FFmpeg, in 60 more packages
  - proj=9.9.0
  - sqlite=3.53.4  # or the choice may fall on one that overwrites the library of PROJ's database
  - udunits2=2.2.28
  - vtk-base=9.7.0

  # The Python packages that those import
  - affine=3.0.1
  - annotated-doc=0.0.5
  - annotated-types=0.8.0
  - attrs=26.1.0
  - click=8.5.0
  - contourpy=1.4.0
  - cycler=0.12.1
  - et_xmlfile=2.0.0
  - fonttools=4.67.0
  - kiwisolver=1.5.1
  - markdown-it-py=4.2.0
  - markupsafe=3.0.4
  - narwhals=2.27.1
  - packaging=26.3
  - pandas=3.0.6
  - pooch=1.9.0
  - pycparser=3.11
  - pygments=2.21.0
  - pyparsing=3.3.3
  - python-dateutil=2.9.0.post0
  - pyvista-validation=0.2.2
  - scooby=0.12.0
  - typing-inspection=0.4.4
  - typing_extensions=4.16.0
