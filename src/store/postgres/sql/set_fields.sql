-- A removed field stays as a row without a value, to tell nodes that hold an earlier version.
written AS (
    INSERT INTO {fields} (id, revision, key, name, value)
    SELECT id, revision, key, name, value
    FROM unnest($7, $8, $9, $10) field (place, key, name, value) JOIN applied USING (place)
    ON CONFLICT (id, key) DO UPDATE SET revision = excluded.revision, value = excluded.value
)
