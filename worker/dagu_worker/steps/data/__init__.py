"""`data.*`: small values, from one format to another."""
