"""The product's version, and the versions of the formats that it stores."""

VERSION = "0.4.0"

PROTOCOL_FORMAT = 4
RESULT_FORMAT = 4
SUMMARY_FORMAT = 4

DISCLAIMER = "Research software, not a medical device. Not for the treatment of patients."
