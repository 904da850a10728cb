applied AS (
    DELETE FROM {records} record USING held WHERE record.id = ANY ($1) AND record.id = held.id
    RETURNING held.place, record.id
), emptied AS (
    DELETE FROM {fields} WHERE id = ANY (ARRAY(SELECT id FROM applied))
)
