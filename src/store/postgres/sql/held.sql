-- The commits whose records are at the expected version, now locked. A record that another
-- transaction holds is skipped, so that it can neither delay the others nor cause a deadlock.
-- The steps that follow repeat `$1`, so that no plan for their join reads a whole table.
held AS (
    SELECT change.*
    FROM unnest($1, $2, $3, $4, $5, $6) WITH ORDINALITY
        change (id, expected, version, reindex, due, logins, place),
    LATERAL (
        SELECT FROM {records} WHERE id = change.id AND version = change.expected
        FOR UPDATE SKIP LOCKED
    ) locked
)
