"""Mass, movement and reactions as operators: the system M du/dt = F(t, u)."""
