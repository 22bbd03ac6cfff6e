"""What does the arithmetic of a run: onnxruntime, or a compiled library."""
