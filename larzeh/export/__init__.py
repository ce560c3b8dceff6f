"""A checkpoint or a SeisBench model to one self-describing ONNX file."""
