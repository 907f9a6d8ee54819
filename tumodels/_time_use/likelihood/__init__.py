"""The optimal allocation, its residuals and their normal likelihood."""
