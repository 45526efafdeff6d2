import { register } from 'node:module';

// Registered here and not by a flag, which every worker would inherit at half a second each.
register('./loader.js', import.meta.url);
