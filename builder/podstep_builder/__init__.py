"""The offline stage of podstep: solve or read runs, fit a stepper, export it."""
