"""What programs and files from the releases, commits d9baaff and c2df464, may rely on."""
