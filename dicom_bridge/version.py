"""The product's version, and the versions of the formats that it stores."""

VERSION = "0.3.0"

PROTOCOL_FORMAT = 3
RESULT_FORMAT = 3
SUMMARY_FORMAT = 3

DISCLAIMER = "Research software, not a medical device. Not for the treatment of patients."
