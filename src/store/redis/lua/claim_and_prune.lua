-- KEYS: due, index, records. ARGV: now, the end of the claim (both '' to claim nothing), their ids.
-- Erases what is left of records that expired, were evicted or are corrupt, and claims the others.
-- Returns {the ids that were claimed, the ids that were corrupt}.
local due, index, now = KEYS[1], KEYS[2], tonumber(ARGV[1])
local found, corrupt = {}, {}
for at = 3, #KEYS do
  local key, id = KEYS[at], ARGV[at]
  if not is_record(redis.pcall('HGET', key, '#v')) then
    if redis.call('PTTL', key) ~= -2 then corrupt[#corrupt + 1] = id end
    erase(key, due, index, id)
  elseif now then
    local due_at = tonumber(on_index('ZSCORE', due, id))
    if due_at and due_at <= now then
      redis.call('ZADD', due, ARGV[2], id)
      found[#found + 1] = id
    end
  end
end
return {found, corrupt}
