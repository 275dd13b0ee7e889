"""What gpufc writes and reads back."""
