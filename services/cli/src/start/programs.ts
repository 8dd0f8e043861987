// What a process of the command can be. The bundle starts from this file, and runs a module only once it is imported.

/** Runs the command line. */
export const main = (): Promise<unknown> => import('../main.js');

/** What a child of `tailrace run` starts. */
export const child = (): Promise<typeof import('../run/child-work.js')> => import('../run/child-work.js');
