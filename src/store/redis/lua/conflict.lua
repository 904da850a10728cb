-- Answers a commit that expected another tag: 1 if it was applied earlier, or else
-- {1 if the log proves that it never was, a `difference`}.
local function conflict(key, state, expected, own)
  local tag = state[1]
  local log = is_current(tag) and state[2]
  if own and (tag == own or changed_since(log, own)) then return 1 end
  local overtaken, names = changed_since(log, expected)
  return {overtaken and 1 or 0, difference(key, tag, names)}
end

