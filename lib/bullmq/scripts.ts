import { BEAT_MS, EXPIRY_MS, LOCK_MS, PRESENCE_MS } from './wire.js';

// BullMQ delivers a job at least once. The claim in these scripts makes that at most once: a batch
// runs only for whoever claimed it, and it ends exactly once, by a last report or by being lost.
// ioredis sends unanswered commands again after a reconnection, so each script can be repeated.

const NOW = `local time = redis.call('TIME'); local now = time[1] * 1000 + math.floor(time[2] / 1000)`;

/** A claim is the token of BullMQ's lock, a space, and a value that is new for each delivery. */
const LOCK_LEFT = `
local function lockLeft(jobKey, claim)
  if redis.call('GET', jobKey .. ':lock') ~= string.match(claim, '^%S+') then return 0 end
  return redis.call('PTTL', jobKey .. ':lock')
end`;

/** It changes when Redis restarts or fails over, either of which may have undone a claim. */
const SERVER = `local server = string.match(tostring(redis.pcall('INFO', 'server')), 'run_id:(%x+)') or ''`;

export const SCRIPTS = {
  /** Arguments: run, spec, expiry. */
  begin: `${SERVER}
redis.call('HSET', ARGV[1], 'terms', ARGV[2], 'server', server)
for _, name in ipairs({ 'beat', 'offered', 'mailed', 'opensAt', 'closesAt' }) do redis.call('HSET', ARGV[1], name, 0) end
redis.call('PEXPIRE', ARGV[1], ARGV[3])`,

  /** Opens a batch to claims. Arguments: run, job id, the batch's number. */
  offer: `
local offered = redis.call('HGET', ARGV[1], 'offered')
if offered and tonumber(offered) < tonumber(ARGV[3]) then
  redis.call('HSET', ARGV[1], 'offered', ARGV[3], ARGV[2], '')
end`,

  /**
   * Gives the lock's time, whether the run has stopped, and the spec; or nothing. It refuses while the client is
   * silent, or has not yet vouched for a new server. Arguments: run, job id, job key, claim, whether to give the spec, host id.
   */
  claim: `${NOW}${LOCK_LEFT}
${SERVER}
local run = redis.call('HMGET', ARGV[1], ARGV[2], 'server', 'opensAt', 'closesAt', 'stopped')
local left = lockLeft(ARGV[3], ARGV[4])
local isOpen = run[1] == '' and run[2] == server and now >= tonumber(run[3]) and now < tonumber(run[4])
if not (isOpen or run[1] == ARGV[4]) or left <= 0 then return false end
redis.call('HSET', ARGV[1], ARGV[2], ARGV[4])
if not run[5] then redis.call('HSET', ARGV[1], 'host ' .. ARGV[6], 1) end
return { left, run[5] and 1 or 0, ARGV[5] == '1' and redis.call('HGET', ARGV[1], 'terms') or '' }`,

  /** Gives 0 if the claim is gone. Arguments: run, inbox, job id, claim, report, is last, channel, signal or nothing. */
  report: `
if redis.call('HGET', ARGV[1], ARGV[3]) ~= ARGV[4] then return 0 end
redis.call('XADD', ARGV[2], '*', ARGV[3], ARGV[5])
redis.call('HINCRBY', ARGV[1], 'mailed', 1)
redis.call('PEXPIRE', ARGV[2], redis.call('PTTL', ARGV[1]))
if ARGV[6] == '1' then redis.call('HDEL', ARGV[1], ARGV[3]) end
if ARGV[8] ~= '' then
  redis.call('HSET', ARGV[1], 'stopped', 1)
  redis.call('PUBLISH', ARGV[7], ARGV[8])
end
return 1`,

  /** Withdraws the batches that nobody has claimed, and gives their ids. Arguments: run, channel, signal, job ids. */
  stop: `
if redis.call('EXISTS', ARGV[1]) == 1 then redis.call('HSET', ARGV[1], 'stopped', 1) end
redis.call('PUBLISH', ARGV[2], ARGV[3])
local withdrawn = {}
for _, id in ipairs(cjson.decode(ARGV[4])) do
  if redis.call('HGET', ARGV[1], id) == '' then
    redis.call('HDEL', ARGV[1], id)
    table.insert(withdrawn, id)
  end
end
return withdrawn`,

  /**
   * Renews a run, and ends its batches whose lock or job is gone. Gives the hosts' status, how many batches are claimed,
   * which ended jobs are still there and how many hosts have not torn down; or nothing, if Redis knows less than the client.
   * Arguments: run, inbox, hosts, job prefix, the client's counts, ids of the jobs that are out, ids of ended ones.
   */
  clientBeat: `${NOW}${LOCK_LEFT}
${SERVER}
local counts = cjson.decode(ARGV[5])
for name, count in pairs(counts) do
  if tonumber(redis.call('HGET', ARGV[1], name) or -1) < count then return false end
end
redis.call('HSET', ARGV[1], 'beat', counts.beat + 1, 'closesAt', string.format('%.0f', now + ${LOCK_MS}))
if redis.call('HGET', ARGV[1], 'server') ~= server then
  -- Hosts get a few beats to say whether they hold a batch that looks unclaimed.
  redis.call('HSET', ARGV[1], 'server', server, 'opensAt', string.format('%.0f', now + ${3 * BEAT_MS}))
end
local claimed, left, hosts, engaged = 0, {}, {}, 0
for _, id in ipairs(cjson.decode(ARGV[6])) do
  local claim = redis.call('HGET', ARGV[1], id)
  local exists = redis.call('PEXPIRE', ARGV[4] .. id, ${EXPIRY_MS}) == 1
  local ending = (claim == '' and not exists and 'dropped')
    or (claim and claim ~= '' and lockLeft(ARGV[4] .. id, claim) <= 0 and 'lost')
  if ending then
    redis.call('HDEL', ARGV[1], id)
    redis.call('XADD', ARGV[2], '*', id, ending)
    redis.call('HINCRBY', ARGV[1], 'mailed', 1)
  end
  if claim ~= '' then claimed = claimed + 1 end
end
redis.call('PEXPIRE', ARGV[1], ${EXPIRY_MS})
redis.call('PEXPIRE', ARGV[2], ${EXPIRY_MS})
for _, id in ipairs(cjson.decode(ARGV[7])) do
  if redis.call('EXISTS', ARGV[4] .. id) == 1 then table.insert(left, id) end
end
local fields = redis.call('HGETALL', ARGV[3])
for i = 1, #fields, 2 do
  local at, status = string.match(fields[i + 1], '^(%d+) (.*)')
  if now - at > ${PRESENCE_MS} then
    redis.call('HDEL', ARGV[3], fields[i])
  else
    table.insert(hosts, status)
    engaged = engaged + redis.call('HEXISTS', ARGV[1], 'host ' .. fields[i])
  end
end
return { hosts, claimed, left, engaged }`,

  /**
   * Gives the time left on each held batch's lock, and for each run 0 if it is gone, 1 if it is on and 2 if it has stopped.
   * Arguments: hosts, host id, status or nothing, expiry, [run, job id, job key, claim] of each batch, runs.
   */
  hostBeat: `${NOW}${LOCK_LEFT}
if ARGV[3] == '' then
  redis.call('HDEL', ARGV[1], ARGV[2])
else
  redis.call('HSET', ARGV[1], ARGV[2], string.format('%.0f ', now) .. ARGV[3])
  redis.call('PEXPIRE', ARGV[1], ARGV[4])
end
local locks, runs = {}, {}
for i, held in ipairs(cjson.decode(ARGV[5])) do
  local claim = redis.call('HGET', held[1], held[2])
  -- Redis has gone back to before this claim. Setting the run back too makes its client end it.
  if claim == '' then redis.call('HSET', held[1], 'beat', -1, 'closesAt', 0) end
  locks[i] = claim == held[4] and lockLeft(held[3], held[4]) or 0
end
for i, run in ipairs(cjson.decode(ARGV[6])) do
  runs[i] = redis.call('EXISTS', run) + redis.call('HEXISTS', run, 'stopped')
end
return { locks, runs }`,
};
