/** Each client starts out logged in as one of these. */
export const USERS = ["ann", "bob", "cy"];
/** The first client can log in as this user instead. */
export const OTHER_LOGIN = "dee";
/** No client ever connects under this name. */
export const STRANGER = "zed";
export const NAMES = [...USERS, OTHER_LOGIN, STRANGER];
export const ROOMS = ["red", "blue"];
