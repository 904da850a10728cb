-- Forgets the removals that the history no longer reaches. A statement may change a row only once.
pruned AS (
    DELETE FROM {fields} field USING applied
    WHERE field.id = ANY ($1) AND field.id = applied.id
        AND field.value IS NULL AND field.revision <= applied.revision - {history}
        AND NOT EXISTS (
            SELECT FROM unnest($7, $8) named (place, key)
            WHERE named.place = applied.place AND named.key = field.key
        )
)
