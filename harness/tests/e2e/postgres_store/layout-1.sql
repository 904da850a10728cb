-- A database as the first release left it. It must open in every release: never change this file.
CREATE TABLE "subsession_layout" (version integer NOT NULL);
INSERT INTO "subsession_layout" VALUES (1);

CREATE TABLE "subsession_records" (
    id uuid PRIMARY KEY,
    version bigint NOT NULL,
    revision bigint NOT NULL,
    due timestamptz,
    history bigint[] NOT NULL,
    logins uuid[]
) WITH (fillfactor = 70);
CREATE INDEX "subsession_records_due" ON "subsession_records" (due);
CREATE INDEX "subsession_records_logins" ON "subsession_records" USING gin (logins)
    WITH (fastupdate = off) WHERE logins IS NOT NULL;

CREATE TABLE "subsession_fields" (
    id uuid NOT NULL,
    revision bigint NOT NULL,
    key bytea NOT NULL,
    name bytea NOT NULL,
    value bytea,
    PRIMARY KEY (id, key)
) WITH (fillfactor = 80);

INSERT INTO subsession_records VALUES
    ('00000000-0000-4000-8000-000000000001', 163, 3, '2023-11-14 22:13:20.123+00', '{162,161}',
        '{0123456789abcdef0123456789abcdef}'),
    ('ff000000-0000-4000-8000-000000000002', -1, 1, NULL, '{}', NULL),
    ('7c9e6679-7425-40de-944b-e07fc1f90ae7', 7, 1, NULL, '{}', NULL);

INSERT INTO subsession_fields VALUES
    ('00000000-0000-4000-8000-000000000001', 3, 'a', 'a', '3'),
    ('00000000-0000-4000-8000-000000000001', 1, 'b', 'b', '1'),
    ('00000000-0000-4000-8000-000000000001', 2, 'gone', 'gone', NULL);

-- A session whose one attribute has a name that is too long to be its own key.
INSERT INTO subsession_fields VALUES
    ('7c9e6679-7425-40de-944b-e07fc1f90ae7', 1, 'f', 'f', '1'),
    ('7c9e6679-7425-40de-944b-e07fc1f90ae7', 1, 'p', 'p', '{"kind":"browser","secret_hash":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA","generation":0,"births":0,"session":{"since":0,"created":1700000000000,"accessed":1700000000000}}'),
    ('7c9e6679-7425-40de-944b-e07fc1f90ae7', 1, sha256('a0:a name of twenty-nine letters'),
        'a0:a name of twenty-nine letters', '41');
