-- Indexed columns keep their values unless `reindex` is set, so the update is heap-only.
applied AS (
    UPDATE {records} record SET
        version = held.version,
        revision = record.revision + 1,
        history = record.version || record.history[1:{history} - 1],
        due = CASE WHEN held.reindex THEN held.due ELSE record.due END,
        logins = CASE WHEN held.reindex THEN held.logins::uuid[] ELSE record.logins END
    FROM held WHERE record.id = ANY ($1) AND record.id = held.id
    RETURNING held.place, record.id, record.revision
)
