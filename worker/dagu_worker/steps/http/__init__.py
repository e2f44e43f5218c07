"""`http.request`, and the choice of a proxy."""
