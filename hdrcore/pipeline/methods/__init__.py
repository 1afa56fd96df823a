"""Running a method of reconstruction on the rays of one table."""
