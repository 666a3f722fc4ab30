"""Deblurring, denoising and inpainting of photos and stacks."""
