import type { CodeVersion, OpenCommand } from '../../lib/protocol/messages.js';
import { versionOf } from '../../lib/protocol/definition.js';

/** The version of an action that has just been loaded and set up. */
export function loadedVersionOf({ action }: OpenCommand): CodeVersion {
  return action.kind === 'source' ? {} : { [action.module]: String(versionOf(action.module)) };
}
