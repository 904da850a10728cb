-- Answers a commit that expected another head: 1 if it was applied earlier, or else
-- {1 if the log proves that it never was, a `difference`}.
local function refuse(key, state, expected, own)
  local head = state[1]
  local log = is_current(head) and state[2]
  if own and (head == own or since(log, own)) then return 1 end
  local overtaken, names = since(log, expected)
  return {overtaken and 1 or 0, difference(key, head, names)}
end

