"""Private. What lies behind the names that `import mtwatch` offers."""
