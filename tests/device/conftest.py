import tests.device.target  # noqa: F401  # a stand-in must be registered before any backward pass
