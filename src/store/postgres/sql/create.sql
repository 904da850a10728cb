-- In the order of the ids, so that two statements cannot wait for each other.
created AS (
    INSERT INTO {records} (id, version, revision, history, due, logins)
    SELECT id, version, 1, '{}', due, logins::uuid[]
    FROM unnest($1, $3, $5, $6) change (id, version, due, logins) ORDER BY id
    ON CONFLICT (id) DO NOTHING
    RETURNING id, revision
), applied AS (
    SELECT array_position($1, id)::bigint AS place, id, revision FROM created
)
