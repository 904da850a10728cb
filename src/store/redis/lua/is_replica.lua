-- KEYS: any key of the store, by which a proxy picks a server.
-- Returns 1 on a replica, and 0 otherwise or if this user may not find out.
local known, allowed = pcall(redis.acl_check_cmd, 'info', 'replication')
local info = known and allowed and redis.pcall('INFO', 'replication')
return type(info) == 'string' and string.find(info, 'role:slave', 1, true) and 1 or 0
