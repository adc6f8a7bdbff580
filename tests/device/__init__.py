"""What stands in for a GPU: NVRTC without a device, and a CuPy that runs on the CPU."""
