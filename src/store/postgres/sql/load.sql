-- For each id at least one row. `since` is the revision of the caller's version, if the history has it.
-- OFFSET 0 keeps each subquery a look-up by index, whatever the statistics say.
SELECT wanted.place, record.version, record.since IS NOT NULL, field.name, field.value
FROM unnest($1, $2) WITH ORDINALITY wanted (id, known, place)
LEFT JOIN LATERAL (
    SELECT version, revision - array_position(history, wanted.known) AS since
    FROM {records} WHERE id = wanted.id OFFSET 0
) record ON true
LEFT JOIN LATERAL (
    SELECT name, value FROM {fields}
    WHERE record.version IS DISTINCT FROM wanted.known AND id = wanted.id
        AND coalesce(revision > record.since, value IS NOT NULL) OFFSET 0
) field ON true
WHERE {is_primary}
