-- KEYS: any key of the store.
-- Returns {the commands that this user lacks, INFO's memory section if the user may read it}.
local key, denied = KEYS[1], {}
for _, call in ipairs({
  {'del', key}, {'eval', '', 1, key}, {'evalsha', '', 1, key}, {'hdel', key, ''}, {'hget', key, ''},
  {'hgetall', key}, {'hmget', key, ''}, {'hset', key, '', ''}, {'persist', key}, {'pexpire', key, 1},
  {'pttl', key}, {'time'}, {'zadd', key, 0, ''}, {'zrange', key, 0, 0}, {'zrem', key, ''},
  {'zscore', key, ''},
}) do
  if not redis.acl_check_cmd(unpack(call)) then denied[#denied + 1] = call[1] end
end
local known, allowed = pcall(redis.acl_check_cmd, 'info', 'memory')
local memory = known and allowed and redis.pcall('INFO', 'memory')
return {denied, type(memory) == 'string' and memory or ''}
