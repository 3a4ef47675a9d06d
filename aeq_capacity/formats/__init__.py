"""Files and tables that users hand in or keep."""
