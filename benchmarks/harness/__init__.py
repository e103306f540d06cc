"""Running the cases, and reporting on them."""
