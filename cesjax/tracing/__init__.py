"""What lets one code serve a plain call and a traced one: precision, meshes and seals."""
