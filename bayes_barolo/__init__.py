"""3D tilted-ring fits to emission-line cubes."""
