"""The methods as functions of arrays: check the input, choose the device, and call them."""
