"""The Picker protocol and its members, ONNX and classical."""
