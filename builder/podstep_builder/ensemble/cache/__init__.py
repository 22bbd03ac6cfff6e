"""Where compressed runs are kept, within a build and between builds."""
