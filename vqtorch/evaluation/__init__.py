"""Measure results beside other tools, and show them: TensorBoard, JSON and HTML."""
