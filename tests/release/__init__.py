"""What programs written against the first release, commit d9baaff, may rely on."""
