"""ONNX graphs without the onnx package: written from programs, and checked when read."""
