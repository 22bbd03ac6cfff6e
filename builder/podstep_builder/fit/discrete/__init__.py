"""Steppers whose change over one step is a sum of terms: discrete-time operator inference."""
