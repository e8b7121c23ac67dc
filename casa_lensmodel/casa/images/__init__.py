"""Read and write CASA images and regions, and CLEAN with CASA."""
