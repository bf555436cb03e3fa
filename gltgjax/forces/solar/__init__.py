"""Solar radiation pressure: sunlight and shadow, attitude, plates and the forces on them."""
