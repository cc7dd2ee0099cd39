"""`FoodWeb`: models from who eats whom, with their files and their diagram."""
