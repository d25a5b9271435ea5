"""What passes between the daemon and its guard, on a socket pair that keeps messages apart."""

BEAT_PERIOD_S = 0.25
STALL_S = 2.0  # with no heartbeat for this long, the guard acts

# To the guard. Its list of outputs comes on standard input.
BEAT = b"beat"  # then the channels that are on, each after a space
LINK = b"link "  # then an endpoint; a copy of the daemon's TCP connection to it is attached

# To the daemon.
ALIVE = b"alive"  # once ready, and in answer to each heartbeat
ACTED = b"acted"
FAILED = b"failed "  # then why

MAX_MESSAGE_BYTES = 32_768
