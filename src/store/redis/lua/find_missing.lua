-- KEYS: records. Returns the positions, counted from 0, of those that are absent or corrupt.
local missing = {}
for at, key in ipairs(KEYS) do
  if not is_record(redis.pcall('HGET', key, '#v')) then missing[#missing + 1] = at - 1 end
end
return missing
