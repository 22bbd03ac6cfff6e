"""Runs among named arrays, where names, sizes and values must tell what each is."""
