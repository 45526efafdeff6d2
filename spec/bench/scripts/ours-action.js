import { defineAction } from 'fork-reactor';

export const add5 = defineAction(import.meta.url, (x) => x + 5);
