"""Which curves and two-way interactions each regression gets, and how widely they may range."""
