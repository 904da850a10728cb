CREATE TABLE {schema}"{prefix}_layout" (version integer NOT NULL);
INSERT INTO {schema}"{prefix}_layout" VALUES (1);

CREATE TABLE {schema}"{prefix}_records" (
    id uuid PRIMARY KEY,
    version bigint NOT NULL,
    revision bigint NOT NULL,
    due timestamptz,
    history bigint[] NOT NULL,
    logins uuid[]
) WITH (fillfactor = 70);
CREATE INDEX "{prefix}_records_due" ON {schema}"{prefix}_records" (due);
CREATE INDEX "{prefix}_records_logins" ON {schema}"{prefix}_records" USING gin (logins)
    WITH (fastupdate = off) WHERE logins IS NOT NULL;

CREATE TABLE {schema}"{prefix}_fields" (
    id uuid NOT NULL,
    revision bigint NOT NULL,
    key bytea NOT NULL,
    name bytea NOT NULL,
    value bytea,
    PRIMARY KEY (id, key)
) WITH (fillfactor = 80);
