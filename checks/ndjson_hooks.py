"""Teaches schemathesis to send NDJSON, which the description gives as a string."""

import schemathesis

schemathesis.serializer.alias("application/x-ndjson", "text/plain")
