WITH claimed AS (
    UPDATE {records} SET due = $3
    WHERE id = ANY (ARRAY(
        SELECT id FROM {records} WHERE due <= $1 ORDER BY due LIMIT $2 FOR UPDATE SKIP LOCKED
    ))
    RETURNING id
)
SELECT 1::bigint, ARRAY(SELECT id FROM claimed)
