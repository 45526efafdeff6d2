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

export const SCRIPTS = {
  /** Arguments: run, terms, expiry. */
  begin: `
redis.call('HSET', ARGV[1], 'terms', ARGV[2], 'beat', 0, 'offered', 0)
redis.call('PEXPIRE', ARGV[1], ARGV[3])`,

  /** Opens a batch to claims. Arguments: run, job id, the batch's number. */
  offer: `
local offered = redis.call('HGET', ARGV[1], 'offered')
if offered and tonumber(offered) < tonumber(ARGV[3]) then
  redis.call('HSET', ARGV[1], 'offered', ARGV[3], ARGV[2], '')
end`,

  /** Gives the lock's time and the terms, or nothing. Arguments: run, job id, job key, claim, whether to give the terms. */
  claim: `${LOCK_LEFT}
local holder = redis.call('HGET', ARGV[1], ARGV[2])
local left = lockLeft(ARGV[3], ARGV[4])
if (holder ~= '' and holder ~= ARGV[4]) or left <= 0 then return false end
redis.call('HSET', ARGV[1], ARGV[2], ARGV[4])
return { left, redis.call('HEXISTS', ARGV[1], 'stopped'), ARGV[5] == '1' and redis.call('HGET', ARGV[1], 'terms') or '' }`,

  /** Gives 0 if the claim is gone. Arguments: run, inbox, job id, claim, report, is last, channel, signal or nothing. */
  report: `
if redis.call('HGET', ARGV[1], ARGV[3]) ~= ARGV[4] then return 0 end
redis.call('XADD', ARGV[2], '*', ARGV[3], ARGV[5])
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
   * Renews a run, and ends its batches whose lock or job is gone. Gives the hosts' status, how many batches are
   * claimed and which ended jobs are still there; or nothing, if Redis has forgotten the run or gone back in time.
   * Arguments: run, inbox, hosts, job prefix, beat, expiry, presence, ids of the jobs that are out, ids of ended ones.
   */
  clientBeat: `${NOW}${LOCK_LEFT}
local beat = redis.call('HGET', ARGV[1], 'beat')
if not beat or tonumber(beat) < ARGV[5] - 1 then return false end
redis.call('HSET', ARGV[1], 'beat', ARGV[5])
local claimed, left, hosts = 0, {}, {}
for _, id in ipairs(cjson.decode(ARGV[8])) do
  local claim = redis.call('HGET', ARGV[1], id)
  local exists = redis.call('PEXPIRE', ARGV[4] .. id, ARGV[6]) == 1
  local ending = (claim == '' and not exists and 'dropped')
    or (claim and claim ~= '' and lockLeft(ARGV[4] .. id, claim) <= 0 and 'lost')
  if ending then
    redis.call('HDEL', ARGV[1], id)
    redis.call('XADD', ARGV[2], '*', id, ending)
  end
  if claim ~= '' then claimed = claimed + 1 end
end
redis.call('PEXPIRE', ARGV[1], ARGV[6])
redis.call('PEXPIRE', ARGV[2], ARGV[6])
for _, id in ipairs(cjson.decode(ARGV[9])) do
  if redis.call('EXISTS', ARGV[4] .. id) == 1 then table.insert(left, id) end
end
local fields = redis.call('HGETALL', ARGV[3])
for i = 1, #fields, 2 do
  local at, status = string.match(fields[i + 1], '^(%d+) (.*)')
  if now - at > tonumber(ARGV[7]) then redis.call('HDEL', ARGV[3], fields[i]) else table.insert(hosts, status) end
end
return { hosts, claimed, left }`,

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
  locks[i] = redis.call('HGET', held[1], held[2]) == held[4] and lockLeft(held[3], held[4]) or 0
end
for i, run in ipairs(cjson.decode(ARGV[6])) do
  runs[i] = redis.call('EXISTS', run) + redis.call('HEXISTS', run, 'stopped')
end
return { locks, runs }`,
};
