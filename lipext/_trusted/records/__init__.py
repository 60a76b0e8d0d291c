"""What fixes each record's term before a solve, from that record and public values alone."""
