"""Tables and lists, as users type them and as spreadsheets save them."""
