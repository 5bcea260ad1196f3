"""The REST API, one module for each group of routes. Not public: the routes themselves are."""
