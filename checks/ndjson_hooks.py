"""Teaches schemathesis to send NDJSON as plain text."""

import schemathesis

schemathesis.serializer.alias("application/x-ndjson", "text/plain")
